"""What cells mean: numbers, dates, categories and missing values."""
