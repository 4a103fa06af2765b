# Train the notes' HMMs of model=note_hmm on transcribed recordings.
_target_: melodyhmm.searching.training.note_hmm.NoteHMMTrainer
model: ${model}
