# @package data
# The file's format, detected unless set
sep: null          # the character between fields, or tab
decimal: null      # the decimal mark
thousands: null    # the mark between groups of digits
encoding: null     # such as cp1250
header_row: null   # the row with the column names, counted from 1
sheet: null        # a workbook's sheet, by name or counted from 1
na_values: null    # spellings of a missing value, such as [-999,lost]
date_format: null  # such as %d/%m/%Y
