"""The proof that a revised timetable can be kept, in exact arithmetic."""
