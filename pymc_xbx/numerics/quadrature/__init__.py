"""The rules that integrate over the exceedance, and the laws that they add up to."""
