"""From late trains to a dispatcher's orders, with what is proved of the recovery."""
