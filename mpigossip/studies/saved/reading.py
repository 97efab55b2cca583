"""See study_file.py."""

from mpigossip.studies.study_file import read_study_file as read_study_file
