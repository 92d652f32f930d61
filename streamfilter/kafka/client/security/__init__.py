"""Credentials, and telling why a broker refused them."""
