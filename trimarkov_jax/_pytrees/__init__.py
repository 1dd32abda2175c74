"""How modules declare their parameters, and how arguments are checked."""
