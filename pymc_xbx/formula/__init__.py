"""Reading a formula: its terms by R's rules, and its calls by Python's."""
