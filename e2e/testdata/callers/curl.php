<?php
// Makes the calls that a file lists on one handle, so on one connection, and prints each reply.
$curl = curl_init();
foreach (file($argv[1], FILE_IGNORE_NEW_LINES) as $line) {
    [$method, $target, $size, $header] = explode("\t", $line);
    echo "\n== $method $target $header\n";
    curl_reset($curl);
    curl_setopt_array($curl, [
        CURLOPT_URL => getenv('NEUROON_API_URL') . $target,
        CURLOPT_CUSTOMREQUEST => $method,
        CURLOPT_NOBODY => $method === 'HEAD',
        CURLOPT_HTTPHEADER => [$header, 'X-Shop-API-Key: ' . getenv('NEUROON_API_KEY')],
        CURLOPT_RETURNTRANSFER => true,
        CURLOPT_FOLLOWLOCATION => true,
        CURLOPT_ENCODING => '',
    ] + ($size ? [CURLOPT_POSTFIELDS => str_repeat('x', $size)] : []));
    $body = curl_exec($curl);
    $reply = [CURLINFO_RESPONSE_CODE, CURLINFO_CONTENT_TYPE, CURLINFO_RETRY_AFTER];
    echo $body === false ? 'error' : json_encode(array_map(fn ($what) => curl_getinfo($curl, $what), $reply)) . $body;
}
