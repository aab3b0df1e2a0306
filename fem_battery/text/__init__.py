"""Readers of users' text: fields, tables and units."""
