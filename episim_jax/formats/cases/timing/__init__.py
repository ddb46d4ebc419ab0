"""When each row was counted: the column of times, its dates, and the period behind each."""
