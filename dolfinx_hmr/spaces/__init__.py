"""The two factors, the fibre map, their tensor product, and the parts of its boundary."""
