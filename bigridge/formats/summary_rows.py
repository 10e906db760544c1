"""The words that label a spreadsheet's rows of totals. Both `re` and Arrow read these patterns."""

TOTAL = (
    r"(?i)^((grand|overall|column) )?((sub)?total(s|e|es|en)?|totaal|sum(s|a|me|ma)?|somm[ae]|"
    r"soma|gesamt(summe|ergebnis)?|insgesamt|razem|итого|всего|合[計计]|总计|σ)"
    r"( général| general| \(.*)?[ :.*]*$"
)

STATISTIC = (
    r"(?i)^((grand|overall|column) )?(total .*|all|overall|means?|average|avg|mittelwert|moyenne|"
    r"median|sd|std|stdev|min|max|minimum|maximum|count)( \(.*)?[ :.*]*$"
)
"""These may as well be categories, so they count only where they stand once."""
