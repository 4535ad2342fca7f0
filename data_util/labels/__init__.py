"""Ids, names, colours and pairs, and the tables in which users give them."""
