"""Maximum likelihood with normal group effects integrated out."""
