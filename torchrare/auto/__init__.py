"""Methods that choose their own route and sizes, from pilots."""
