"""Mixtures of Student distributions, with tables for labels and circles, and their fit by EM.

To use a mixture, read `boxes`, `model` and `posterior`. To fit one, read `settings`, `start`, `em` and `expectation`,
and then `shortlist` for many components and `groups` for rare labels. All rest on `forms` (distances of whole rows),
`hidden` (rows with gaps) and `cells` (labels and circles).
"""
