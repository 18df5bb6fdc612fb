"""The beta density and its tails on lanes, with derivatives in both shapes."""
