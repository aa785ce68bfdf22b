"""Text tables, in the dialects of oscilloscopes, spreadsheets and people.

Any usual encoding, separator and decimal mark is read, with titles, settings, comments and a footer
around the numbers. Units stand in a heading or a row below it; without any, seconds and volts. The
rate is a line through the time stamps, so a gap shorter than their rounding can go unseen. A ragged
row, a gap, an overflow mark or an ambiguous ``1,234`` is an error that names its line.
"""
