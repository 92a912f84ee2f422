"""Values to JSON and back, checked as they are read. Anything that is saved declares its fields."""
