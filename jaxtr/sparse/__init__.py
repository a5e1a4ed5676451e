"""A sparse factor of H on the host, found from products alone."""
