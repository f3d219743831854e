"""A tariff as a workbook with a calculator, and the edits that come back from one."""
