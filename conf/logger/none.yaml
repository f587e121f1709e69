# None of your own.
