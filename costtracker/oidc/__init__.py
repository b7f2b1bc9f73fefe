"""Signing in through the company's OpenID Connect provider."""
