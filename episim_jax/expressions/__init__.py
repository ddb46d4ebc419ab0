"""From text to a tree, and a tree's value in an algebra."""
