"""The pages that say why spend changed, and how to spend less."""
