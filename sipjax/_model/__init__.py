"""What users state and what they get back, and the flat form that the methods work on."""
