// Makes the calls that a file lists, and prints each reply.
(async () => {
  for (const line of require("fs").readFileSync(process.argv[2], "utf8").trim().split("\n")) {
    const [method, target, size, header] = line.split("\t");
    console.log("\n==", method, target, header);
    try {
      const reply = await fetch(process.env.NEUROON_API_URL + target, {
        method, body: +size ? "x".repeat(size) : undefined,
        headers: [header.split(": "), ["X-Shop-API-Key", process.env.NEUROON_API_KEY]],
      });
      const headers = ["content-type", "x-twice", "retry-after"].map((name) => reply.headers.get(name));
      console.log(reply.status, headers, await reply.text());
    } catch {
      console.log("error");
    }
  }
})();
