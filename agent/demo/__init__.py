"""What `demo` puts around the real agent: a house that obeys it, and a broker."""
