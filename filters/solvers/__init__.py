"""Minimisers and samplers. Every value is given to them; none estimates anything."""
