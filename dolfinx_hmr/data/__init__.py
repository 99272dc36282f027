"""Every kind of data that a user may give, turned into fields that can be sampled anywhere.

A new kind of datum is a class for the user and a subclass of ``fields.Field``, joined by
``@field_of.register``, as in ``structured``. ``conversion`` then accepts it wherever data are.
"""
