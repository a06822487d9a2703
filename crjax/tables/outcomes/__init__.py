"""Reading each row's follow-up and cause."""
