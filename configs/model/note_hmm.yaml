# Note HMMs beside a filler network. Choose its features with features=pitch, fft or scale.
_target_: melodyhmm.models.note_hmm.model.NoteHMM
tracker: ${features}
weights: null # a file from `melodyhmm train model=note_hmm`; null uses harmonic templates
lowest_pitch: 36
highest_pitch: 91
all_keys: true
filler_penalty: 0.001
rests_between: true
frame_limit: 6.0
by_file: false # true normalises spectra by the file and not by the frame; trained weights keep their own way
