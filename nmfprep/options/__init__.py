"""Every option, declared once.

The command's flags, the flows' parameters and the stored settings are all made from these models.
They import nothing heavier than pydantic, which keeps ``nmfprep --help`` quick.
"""
