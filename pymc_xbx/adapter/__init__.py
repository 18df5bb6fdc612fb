"""The only place that reads or patches the objects of Bambi and formulae."""
