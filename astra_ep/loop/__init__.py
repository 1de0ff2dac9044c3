"""Pickles of version 0.1 name their classes by these modules. Nothing else imports them."""
