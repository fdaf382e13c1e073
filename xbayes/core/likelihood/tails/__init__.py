"""The tails of a fit beyond its data. `correction.py` puts the parts together."""
