from experiments.studies import interval_availability, preventive_repair


def test_only_the_exponential_entries_of_the_preventive_repair_table_hold():
    study = preventive_repair.run()
    assert all(row.reason for row in study.differences)
    assert "5 agree and 15 are printed too low" in study.findings[0]
    assert "within 0.00011" in study.findings[1]


def test_the_interval_tables_hold_for_a_constant_repair():
    study = interval_availability.run(quick=True)
    assert all(row.reason for row in study.differences)
    rows = study.comparisons["Table 2: the distribution over a horizon of 1"]
    assert len(rows) == 14
    assert all(row.agrees for row in rows)
    assert study.tables["figure_1"].columns["repair cv2 0"][0] == 0
