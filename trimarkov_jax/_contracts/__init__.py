"""What a model, a method and a result are. Families implement these, and verbs rely on them."""
