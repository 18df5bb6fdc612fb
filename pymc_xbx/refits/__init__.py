"""Work that makes or fits many data sets: cross-validation and simulation."""
