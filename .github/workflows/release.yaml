# A tag like v0.1.0 publishes the image, the chart, the one-file install and the static program.
# The repository's variable REGISTRY names the registry's host, which must take the workflow's token.
name: release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  test:
    uses: ./.github/workflows/test.yaml
  publish:
    needs: test
    runs-on: ubuntu-latest
    permissions: {contents: write, packages: write}
    env:
      GH_TOKEN: ${{ github.token }}
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
    - uses: actions/checkout@v4
    - name: Check the tag, and name the image
      run: |
        version=${GITHUB_REF_NAME#v}
        grep --line-regexp "version = \"$version\"" Cargo.toml
        echo "VERSION=$version" >>"$GITHUB_ENV"
        echo "IMAGE=${REGISTRY:?set the variable REGISTRY}/${GITHUB_REPOSITORY,,}" >>"$GITHUB_ENV"
    - name: Publish the image
      run: |
        docker login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
        docker build --tag "$IMAGE:$VERSION" .
        docker push "$IMAGE:$VERSION"
        mkdir release
        docker cp "$(docker create "$IMAGE:$VERSION"):/usr/local/bin/fibula" release/fibula-linux-amd64
    - name: Publish the chart
      run: |
        sed --in-place "s|repository: fibula|repository: $IMAGE|" charts/fibula/values.yaml
        helm package charts/fibula --destination release
        helm registry login "$REGISTRY" --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
        helm push release/fibula-*.tgz "oci://$IMAGE/charts"
    - name: Publish the release
      run: |
        sed "s|\"fibula:$VERSION\"|\"$IMAGE:$VERSION\"|" manifests/install.yaml >release/install.yaml
        cp schemas/fibula.json packaging/fibula.service release
        (cd release && sha256sum -- * >SHA256SUMS)
        gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes release/*
