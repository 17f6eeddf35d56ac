"""Single shooting: each member simulates its experiments whole, by error-controlled steps."""
