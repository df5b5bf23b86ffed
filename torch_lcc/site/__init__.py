"""A site: it checks each request, has a query compute the answer, and shares and seals that."""
