"""The scripts behind every published figure. Run them from the top of the repository."""
