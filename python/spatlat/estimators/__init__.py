"""One file a method: (model, data) → estimate."""
