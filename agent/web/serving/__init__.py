"""How a request reaches a view: the server, the password, and the guard. No page needs to import it."""
