"""From frames of any library to columns of numbers and labels."""
