"""The conversation with a CA, and the renewal decision. A relayed board imports none of it."""
