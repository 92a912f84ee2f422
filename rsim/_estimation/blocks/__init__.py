"""Block terms, which are fitted in turns by their own blocks of the Hessian."""
