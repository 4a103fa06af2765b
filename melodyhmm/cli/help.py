"""The help pages: ``OVERVIEW`` for the program, and one in ``COMMAND_HELP`` for each command."""

from textwrap import fill

from melodyhmm.config_files import choices

OVERVIEW = """\
melodyhmm finds melodies in recordings, learns and labels figures, and discovers what comes again.

usage: melodyhmm COMMAND key=value ...

  search      find a tune: typed, as MIDI or a score, or hummed
  index       extract a collection's features ahead of searching
  train       learn a classifier, or a model's weights, from examples
  classify    label clips with a trained classifier
  label       label whole recordings with a trained classifier, or with the tunes of a book
  discover    find the patterns that come again
  relate      group the tunes that are one tune
  transcribe  write down the notes that were played
  measure     give a recording's tuning and scale, or each note's slope and vibrato
  evaluate    measure a model on an annotated set
  compare     test whether one evaluation beats another
  serve       search, mark, teach and review in a web page
  check       test and time the kernels on this machine

examples:
  melodyhmm search query="G4:1 A4:1/2 B4:1/2 D5:2 C5:1" collection=music/
  melodyhmm search query=me.m4a collection=music/ format=html output=hits.html
  melodyhmm train examples=clips/ output=figures.safetensors frontend=quarter_tone
  melodyhmm label query=figures.safetensors collection=takes/ format=html output=takes.html

Run `melodyhmm COMMAND --help` for a command's keys."""


def _listed(setting: str) -> str:
    """Write the help for a config group: the ``setting``, such as ``model=auto``, and then every value it can have."""
    group = setting.partition("=")[0]
    values = ", ".join(choices(group))
    return fill(values, 110, initial_indent=f"  {setting:<18}", subsequent_indent=" " * 20)


# These lines are shared by several pages.
_MODELS = f"""\
{_listed("model=auto")}
  frontend=         half_tone or quarter_tone; by default the first for training, and the second for a search
{_listed("tracker=real_voices")}
  experiment=       a paper's settings, or a study, from configs/experiment/"""

_GLOBS = "  include=          globs that choose among the files, as in *.flac,live/*; exclude= leaves files out"

_CHOICE_OF_FILES = f"""\
  collection=       a recording, a pitch track (NAME.f0.csv), a MIDI file or a score, or a folder
{_GLOBS}"""

_CHOICE_OF_RECORDINGS = f"""\
  collection=       a recording, a pitch track (NAME.f0.csv), or a folder
{_GLOBS}"""

_LEARNING = """\
  unlabelled=auto   the rest of a labelled recording is none of the classes, or unknown; auto is unknown for marks
  labels_a_class=   keep only so many labels of each class, as for a learning curve
  inputs=auto       what the networks read: pitch, mel, pitch_mel, or files (NAME.features.npz); auto chooses
  network._target_= your own torch module, as in my_module.MyNetwork; network.width=64 gives it an argument
  learning_rate=    of the networks; by default the trainer's own
  steps=            for which each network is trained; by default chosen from the examples"""

_OWN_NETWORK = """\
  network._target_= for a classifier that was trained with your own network: the same class, and its arguments"""

_HEARING = """\
  fineness=0.5      from 0, which keeps only long and clear notes, to 1, which keeps every ornament
  transcriber=      a file from melodyhmm train trainer=transcriber; by default the shipped one"""

_SPAN_OUTPUT = """\
  format=table      table, json, csv or html; or labels: audacity, sonic, textgrid or eaf
  output=           a file, in place of standard output; for labels, FOLDER/ gives each recording its own
  overwrite=false   true replaces label files that somebody has made or changed"""

_MACHINE_AND_OPTIONS = """
  index=auto        the folder that keeps features; auto is in your cache folder, null keeps nothing
  device=auto       auto, cpu, cuda or cuda:N
  workers=          CPU cores to use; all by default
  executor=local    local, or dask with executor.address=HOST:PORT

options:
  --multirun        run every combination of key=a,b
  --config-dir DIR  also look for configs in DIR
  --cfg job         print every setting, and stop

The exit status is 0 if the command ran, and 2 for bad usage or nothing usable."""

COMMAND_HELP = {
    "search": f"""\
Find every place where a tune is played, in any key and at the player's own tempo.

usage: melodyhmm search query=Q collection=C [key=value ...]

examples:
  melodyhmm search query="G4:1 A4:1/2 B4:1/2 D5:2 C5:1" collection=music/
  melodyhmm search query="G A B D (C B)+ A?" collection=talk.mp3 top=3
  melodyhmm search query=take.mp3 query_start=1:23 query_end=1:29 collection=music/
  melodyhmm search query=tunes/ collection=music/ top=100 format=csv output=hits.csv

typed notes:
  F#4 Bb3 r         notes and a rest; with no octaves, any may be meant
  sol la | H Fis    do-re-mi and German names, bar lines, and dashes between notes
  A4:1/2            a length in beats; with none, the rhythm is free
  E4-50c            50 cents flat          A4|Bb4     either pitch
  A4:1?             may be missing         (A4 B4)+   may repeat

keys:
  query=            typed notes, a MIDI or .txt file, a score, a recording, a classifier, or a folder of them
  collection=       an audio, MIDI, MusicXML, ABC or kern file, or a folder
  query_start=      seconds or m:ss; with query_end=, only that passage of the query is searched for
  query_track=      the track or part that has the tune: a number, a name, or as in channel4
  include=          globs that choose among the files, as in *.flac,live/*; exclude= leaves files out
  exclude_self=     true leaves out hits on the query's own stretch of its own file
  bpm=              the tempo of typed notes; with none, any tempo
  top=10            hits for each query
  threshold=0.01    a hit is a match if chance would give it with a lower probability
  false_discovery_rate=  in its place, for a batch: the share of matched queries that may be false
{_SPAN_OUTPUT}
                    format=notes is CSV with a row for each note, and the pitch that was played
  clips_to=         a folder in which to save each hit's sound
  exact=false       true skips the quick first pass
{_OWN_NETWORK}
{_MODELS}{_MACHINE_AND_OPTIONS}""",
    "index": f"""\
Extract a collection's features now, so that searches start at once. Only new and changed files are read.

usage: melodyhmm index [collection=C] [key=value ...]

examples:
  melodyhmm index collection=archive/ index=archive-index/
  melodyhmm index index=archive-index/ prune=true

keys:
  collection=       an audio, MIDI, MusicXML, ABC or kern file, or a folder; with none, say what the index holds
  prune=false       true drops the entries of files that are gone, so attach every disk first
  drop=             drop all features of this name, such as those of a tracker that you no longer use
{_MODELS}{_MACHINE_AND_OPTIONS}""",
    "train": f"""\
Learn a pattern classifier from a folder with one subfolder of clips a class, or from labelled recordings.

usage: melodyhmm train examples=DIR output=FILE.safetensors [key=value ...]

examples:
  melodyhmm train examples=clips/ output=figures.safetensors frontend=quarter_tone
  melodyhmm train --multirun examples=takes/ output=figures.safetensors learning_rate=0.003,0.01
  melodyhmm train trainer=transcriber examples=noted/ output=singer.safetensors
  melodyhmm train model=note_hmm examples=transcribed/ output=notes.safetensors
  melodyhmm train model=rank_order examples=midi/ output=tuned.safetensors

keys:
  examples=         the folder, or one recording; a class's prototype.mid or prototype.txt sets its notes;
                    a recording may have labels beside it, from Audacity, Sonic Visualiser, Praat, ELAN, Raven or DAS
  labels=           a folder of label files, named after their recordings
  tier=             the name or number of the tier that has the labels, or their column in a table
  trainer=          transcriber teaches melodyhmm transcribe, from labels whose texts are pitches
  background=       a folder of music that is none of the classes
{_LEARNING}
  output=           the file to write; in a sweep, each run writes one of that name in its own folder
  folds=5           of cross-validation; 0 skips it
  seed=0            the same seed gives the same model
  format=table      of the report: table, json, or html, which plays the examples that went wrong
  run_dir=          the folder for the config, plots and report.html; by default outputs/DATE/TIME; null writes none
{_MODELS}{_MACHINE_AND_OPTIONS}""",
    "classify": f"""\
Label clips with a trained classifier.

usage: melodyhmm classify classifier=FILE.safetensors clips=C [key=value ...]

example:
  melodyhmm classify classifier=figures.safetensors clips=new/ format=csv output=labels.csv

keys:
  classifier=       a file from melodyhmm train
  clips=            an audio or MIDI file, or a folder
{_OWN_NETWORK}
  threshold=0.01    a clip is no match if a smaller share of its class's own clips would differ as much
  format=table      table, json or csv
  output=           a file, in place of standard output{_MACHINE_AND_OPTIONS}""",
    "label": f"""\
Label whole recordings with the classes of a trained classifier, or with tunes. What is none of them is left out.

usage: melodyhmm label query=Q collection=C [key=value ...]

examples:
  melodyhmm label query=figures.safetensors collection=takes/ format=html output=takes.html
  melodyhmm label query=figures.safetensors collection=takes/ format=textgrid output=labels/
  melodyhmm label query=figures.safetensors collection=takes/ order=doubt labels=marks/
  melodyhmm label query=book.abc collection=dance.mp3

keys:
  query=            a file from melodyhmm train; or tunes, in any form that a search takes
{_CHOICE_OF_FILES}
  threshold=0.3     the least probability of a segment; with order=doubt, 0 by default
  order=time        doubt gives a classifier's segments whose answers would teach the most, best first
  top=20            the most segments that order=doubt gives
  labels=, tier=    a folder of marks or label files, as for train; the segments that it has answered are left out
{_OWN_NETWORK}
{_SPAN_OUTPUT}{_MACHINE_AND_OPTIONS}""",
    "discover": f"""\
Find the melodic patterns that come again, in any key and at any tempo, in one file or across a collection.

usage: melodyhmm discover collection=C [key=value ...]

examples:
  melodyhmm discover collection=concert.mp3 format=html output=patterns.html
  melodyhmm discover collection=takes/ longest=4 format=audacity output=labels/

keys:
{_CHOICE_OF_FILES}
  top=10            the most patterns to give
  shortest=         the least seconds of a pattern; longest= is the most
{_SPAN_OUTPUT}{_MACHINE_AND_OPTIONS}""",
    "relate": f"""\
Say how alike a collection's tunes are, each taken whole, and group those that are one tune.

usage: melodyhmm relate collection=C [key=value ...]

example:
  melodyhmm relate collection=songs/ format=csv output=similarities.csv

keys:
{_CHOICE_OF_FILES}
  format=table      table (the groups), csv (every similarity), or json (both)
  output=           a file, in place of standard output{_MACHINE_AND_OPTIONS}""",
    "transcribe": f"""\
Write down the notes of a voice or a solo instrument, or of the leading voice of a mix.

usage: melodyhmm transcribe collection=C [key=value ...]

examples:
  melodyhmm transcribe collection=take.wav format=midi output=take.mid
  melodyhmm transcribe collection=take.wav format=html output=take.html
  melodyhmm transcribe collection=takes/ frontend=quarter_tone format=textgrid output=notes/

keys:
{_CHOICE_OF_RECORDINGS}
{_HEARING}
  frontend=         half_tone or quarter_tone takes the recording's tuning out, and rounds to that grid
{_SPAN_OUTPUT}
                    midi has bends, and f0 is the pitch curve; both take FOLDER/ too{_MACHINE_AND_OPTIONS}""",
    "measure": f"""\
Measure each recording's tuning and scale, or the range, slope and vibrato of each note or labelled segment.

usage: melodyhmm measure collection=C [key=value ...]

examples:
  melodyhmm measure collection=takes/ format=html output=scales.html
  melodyhmm measure collection=take.wav per=note format=csv output=notes.csv
  melodyhmm measure collection=takes/ per=label labels=marks/

keys:
{_CHOICE_OF_RECORDINGS}
  per=recording     recording, note or label
  tonic=            a note near the degree from which cents count, as in D4; by default the last long note
  labels=, tier=    for per=label: a folder of marks or label files, if they do not lie beside the recordings
{_HEARING}
  format=table      table, json or csv; or for recordings html, with histograms
  output=           a file, in place of standard output{_MACHINE_AND_OPTIONS}""",
    "evaluate": f"""\
Measure a model on an annotated set.

usage: melodyhmm evaluate set=DIR [key=value ...]

examples:
  melodyhmm evaluate set=violin/ queries=queries-rough
  melodyhmm evaluate --multirun set=violin/ model=vdhmm,tempo frontend=half_tone,quarter_tone
  melodyhmm evaluate set=chant/ experiment=learning_curve

keys:
  set=              audio/, midi/ or scores/, with queries/ and truth.csv or labels/; or train/ and test/;
                    or recordings with tunes/, patterns.csv or families.csv
  queries=queries   the name of the set's folder of queries
  labels=, tier=    as for train, where train/ and test/ hold labelled recordings
{_LEARNING}
  top=100           hits for each query
  format=table      table, json or csv
  output=           a file, in place of standard output
  run_dir=          the folder for the config, figures and plots; by default outputs/DATE/TIME; null writes none
{_MODELS}{_MACHINE_AND_OPTIONS}""",
    "compare": """\
Compare two evaluations of one set, query by query: the gain, its 95% interval, and a paired test's p.

usage: melodyhmm compare baseline=DIR run=DIR [key=value ...]

keys:
  baseline=, run=   folders that melodyhmm evaluate wrote, as its run_dir=
  format=table      table, json or csv
  output=           a file, in place of standard output""",
    "check": """\
Print versions and devices, compare each kernel with its definition on each device, and time both.

usage: melodyhmm check [device=auto]

keys:
  device=auto       auto and cuda check every GPU, cuda:N one, and cpu none; the CPU is always checked

The exit status is 0 if all are equal, and 2 if not.""",
    "serve": f"""\
Open a web page in which to search, and to mark figures, teach a classifier and review it. It needs the [web] extra.

usage: melodyhmm serve collection=C [key=value ...]

example:
  melodyhmm serve collection=music/ port=8000

keys:
  collection=       an audio, MIDI, MusicXML, ABC or kern file, or a folder
  marks=auto        the folder for marks, classifiers and proposals; auto is in your data folder, null keeps none
  transcriber=      a file from melodyhmm train trainer=transcriber, for the page's notes
  host=127.0.0.1    any other host opens the collection to the network, with no password
  port=8000         0 takes any free port
  inputs=auto       for teaching, as are learning_rate=, steps= and seed=; see melodyhmm train --help
{_OWN_NETWORK}
{_MODELS}{_MACHINE_AND_OPTIONS}""",
}
