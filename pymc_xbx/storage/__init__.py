"""The files of `pymc_xbx.save`, and the one step that brings older files up to date."""
