"""One file a format: from its bytes, or its object, to a `Table` of cells as they were found, and back."""
