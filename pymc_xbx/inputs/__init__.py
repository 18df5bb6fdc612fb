"""The checks of frames, labels, responses and fits, and the record that a fit stores."""
