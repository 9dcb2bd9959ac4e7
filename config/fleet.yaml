# For many independent tags. Copy this file, and pass the copy as params_file:=...
# docs/fleet.md explains it, and docs/parameters.md lists every name.
/**:
  ros__parameters:
    # anchors_file: /path/to/anchors.csv
    # model_file: /path/to/model.yaml

    # Set if all the tags are at about one height. Unset: 3D.
    # tag_height: 1.0

    # {tag} stands for the id. A topic whose messages hold the id needs no pattern.
    range_topics: ['uwb/tag_{tag}/range']

    max_tags: 200
    tag_timeout: 10.0
