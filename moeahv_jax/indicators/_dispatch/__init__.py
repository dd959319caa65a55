"""From an indicator's arguments to its kernel: shapes, padding and the choice of a route."""
