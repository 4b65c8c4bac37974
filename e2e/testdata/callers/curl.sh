# Makes the calls that a file lists, and prints each reply.
while IFS=$'\t' read -r method target size header; do
  printf '\n== %s %s %s\n' "$method" "$target" "$header"
  how=(-X "$method")
  [[ $method != HEAD ]] || how=(--head -o /dev/null)
  ((size == 0)) || how+=(--data-binary @-)
  head -c "$size" /dev/zero | curl -sgL --path-as-is --compressed "${how[@]}" -H "$header" -H "X-Shop-API-Key: $NEUROON_API_KEY" \
    -w '%{http_code} [%{content_type}] %header{x-twice} %header{retry-after}' "$NEUROON_API_URL$target" >"$1.out" || echo "error $?"
  cat "$1.out"
done <"$1"
