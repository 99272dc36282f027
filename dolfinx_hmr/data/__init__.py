"""Every kind of data that a user may give, turned into fields that can be sampled anywhere."""
