"""Normal effects with a structure, and the one integral over them."""
