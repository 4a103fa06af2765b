# Note-by-note alignment with a drifting key and tempo. A perfect note earns 1.
defaults:
  - /chance@chance: note_alignment
  - tempo@verifier
  - _self_

_target_: melodyhmm.models.note_alignment.NoteAlignment
tracker: ${tracker}
as_written: false
shortlist: 40
verifier:
  reranker: null
singing:
  _target_: melodyhmm.searching.rerank.singing.Singing
  verifier: 1.25
  contour: 1.9
  phrase_start: 0.2
  tempo: 0.22
written:
  _target_: melodyhmm.models.note_alignment.Accuracy
  pitch_error: 2.0
  wrong_pitch: 1.3
  key_drift: 0.0
  length_error: 1.0
  wrong_length: 0.6
  tempo_drift: 0.1
  tempo_error: 1.5
  extra_note: 0.1
  missing_note: 0.2
  weight_exponent: 0.0
  merge_repeated: false
heard:
  _target_: melodyhmm.models.note_alignment.Accuracy
  pitch_error: 2.0
  wrong_pitch: 1.5
  key_drift: 0.2
  length_error: 0.9
  wrong_length: 1.4
  tempo_drift: 0.2
  tempo_error: 1.2
  extra_note: 0.3
  missing_note: 0.3
  weight_exponent: 0.3
  merge_repeated: true
