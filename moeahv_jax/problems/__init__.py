"""Problems, their search spaces, and the standard test problems."""
