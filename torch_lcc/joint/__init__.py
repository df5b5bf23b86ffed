"""Polynomials in one private argument from each site."""
